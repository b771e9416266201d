"""Parts shared by the models that predict what a claim will cost in the end, and only then when it pays.

- ``files`` and ``claimants`` read a book as files, and ``snapshots`` shows closed files as they stood while open.
- ``shares`` and ``closing`` are the two terms of the paid-share model, and ``imputation`` redraws open files under it.
- ``hazard``, ``hazard_sampling`` and ``life_spline`` serve a model that draws the life first, and the cost given it.
- ``case_reserves`` adds a third term, where the book has them.
- ``prices`` estimates inflation, at which ``files`` restates the past and each draw pays its future.
- ``timing`` dates what is outstanding, and ``aftermath`` adds what claims pay after closing, from ``precedents``.
- ``sequences`` runs a model's draws, which ``simulation`` turns into a reserve and ``prediction`` into tables.
- ``closed_means`` checks fitted means against what closed files cost.
- ``fit`` and ``settings`` are what each such model's fit and settings build on.
"""
