from jaxreserve.cli import main

main()
