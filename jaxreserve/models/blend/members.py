"""The models that a blend is made of. It knows them only by their names and through the interface."""

from jaxreserve.errors import InputError, suggestion
from jaxreserve.fitting.model import Model, section_of
from jaxreserve.model_parts.calendar.strength import usable_case_reserves
from jaxreserve.model_parts.states import in_steps
from jaxreserve.models.blend.settings import BlendSettings
from jaxreserve.models.registry import made_from
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.triangles import finest_months

LEAD = "projection"  # its claims are the ones that are simulated
LADDERS = {"paid chain ladder": "paid", "incurred chain ladder": "incurred"}  # with the amounts that each projects


def _settings_of(settings: BlendSettings, member: str) -> dict[str, object]:
    """A member's settings, under its name or under that of its section."""
    return settings.settings.get(member) or settings.settings.get(section_of(member), {})


def lead_of(settings: BlendSettings) -> Model:
    """Make the member whose claims are simulated."""
    return made_from(LEAD, _settings_of(settings, LEAD))


def others_of(settings: BlendSettings, grain: int = 12) -> dict[str, Model]:
    """Make every other member, by its name in the blend's tables. ``grain`` is chain ladder's, in months.

    Raises:
        InputError: A member is unknown, or is a blend; or there are settings for no member, or invalid ones.
    """
    if "blend" in settings.members:
        raise InputError("blend.members: a blend cannot be a member of itself. Leave it out.")
    members = {
        name: made_from("mack", {"grain": grain, "measure": measure} | _settings_of(settings, name))
        for name, measure in LADDERS.items()
    }
    members |= {name: made_from(name, _settings_of(settings, name)) for name in settings.members if name != LEAD}
    names = [LEAD, *members]
    for name in settings.settings:
        if name not in names and name not in map(section_of, names):
            raise InputError(
                f"blend.settings: {name!r} is not a member.{suggestion(name, names)} Add it to blend.members."
            )
    return members


def others_for(book: Portfolio, settings: BlendSettings) -> dict[str, Model]:
    """Make the other members for a book: chain ladder at its finest grain, and on incurred only with case reserves.

    Where a book counts its time in quarters or years, that unit is its finest grain.
    """
    months_in_unit = round(12 * book.calendar.days_per_unit / book.calendar.days_per_year)
    members = others_of(settings, max(finest_months(book), months_in_unit))
    if book.tables.incurred.empty or usable_case_reserves(in_steps(book), warnings=[]) is None:
        del members["incurred chain ladder"]
    return members
