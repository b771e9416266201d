"""Models by the names that configurations use: our own, those given to ``register``, and installed packages'."""

import inspect
import re
import threading
from collections.abc import Iterator, Mapping
from importlib import metadata
from typing import TypeVar

from jaxreserve.errors import InputError, suggestion
from jaxreserve.fitting.fit import require_remakeable
from jaxreserve.fitting.model import Model, section_of
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.terminal import say

ENTRY_POINTS = "jaxreserve.models"
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")

ModelClass = TypeVar("ModelClass", bound=type[Model])


def _home(model: type[Model]) -> str:
    return f"{model.__module__}.{model.__qualname__}"


def _require_settings(model: type[Model]) -> None:
    """Jobs make a model from its settings alone."""
    if not (isinstance(model.Settings, type) and issubclass(model.Settings, Model.Settings)):
        raise InputError(f"{model.__name__}.Settings must be declared as class Settings(jaxreserve.Model.Settings).")
    try:
        inspect.signature(model).bind()
    except TypeError as error:
        raise InputError(
            f"{model.__name__} cannot be made without arguments ({error}). Declare them in its class Settings."
        ) from None


class _Registry(Mapping[str, type[Model]]):
    """Installed packages are loaded at the first look-up, because they import jaxreserve themselves."""

    def __init__(self) -> None:
        self._models: dict[str, type[Model]] = {}
        self._searched = False
        self._lock = threading.RLock()  # a package may look a model up while it is being loaded

    def add(self, model: type[Model]) -> None:
        if not (isinstance(model, type) and issubclass(model, Model)):
            raise InputError(f"Only a subclass of jaxreserve.Model can be registered, not {model!r}.")
        name = getattr(model, "name", None)
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise InputError(f'{model.__name__} needs a name of letters, digits and hyphens, as in name = "guess".')
        if model.__abstractmethods__:
            raise InputError(f"{model.__name__} has no method {', '.join(sorted(model.__abstractmethods__))}.")
        _require_settings(model)
        for holder in self._models.values():
            # A class that is defined again, as in a notebook, takes its own place.
            if section_of(holder.name) == section_of(name) and _home(holder) != _home(model):
                raise InputError(f"The name {name!r} is taken by {_home(holder)}. Give {model.__name__} another.")
        self._models[name] = model

    def _all(self) -> dict[str, type[Model]]:
        with self._lock:
            if not self._searched:
                self._searched = True
                for entry in metadata.entry_points(group=ENTRY_POINTS):
                    try:
                        self.add(entry.load())
                    except Exception as error:  # whatever it was, the other models still work
                        say(f"The installed model {entry.name} ({entry.value}) cannot be used: {error}")
        return self._models

    def __getitem__(self, name: str) -> type[Model]:
        return self._all()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._all()))

    def __len__(self) -> int:
        return len(self._all())


MODELS = _Registry()


def register(model: ModelClass) -> ModelClass:
    """Make a model known by its name to ``run``, ``backtest``, ``batch``, ``check`` and ``load``, in this process.

    The command line and a cluster's workers are other processes. For them, name the class in an installed package's
    entry point, in the group ``jaxreserve.models``.

    Args:
        model: A subclass of ``Model``.

    Returns:
        The class, so that this can be a decorator.

    Raises:
        InputError: It is no such class, it lacks a name or ``fit``, or another class has its name.
    """
    MODELS.add(model)
    return model


def model_named(name: str) -> type[Model]:
    """Find a registered model.

    Raises:
        InputError: None has this name.
    """
    if name not in MODELS:
        raise InputError(
            f"There is no model {name!r}.{suggestion(name, MODELS)} Choose from {', '.join(MODELS)}.\n"
            f"A model of your own needs jaxreserve.register or, in another process, an entry point in {ENTRY_POINTS}."
        )
    return MODELS[name]


def made_from(name: str, settings: Mapping[str, object]) -> Model:
    """Make a registered model with these settings.

    Raises:
        InputError: There is no such model, or it does not take the settings.
    """
    model = model_named(name)
    try:
        inspect.signature(model).bind(**settings)
    except TypeError as error:  # it has an __init__ of its own
        raise InputError(f"{section_of(name)}: {error}. Declare the model's options in its class Settings.") from None
    return model(**settings)


def settings_of(model: Model) -> dict[str, object]:
    """Return the settings from which a job can make this model again, perhaps in another process.

    Raises:
        InputError: Its class is not registered, or it holds more than its settings.
    """
    if MODELS.get(model.name) is not type(model):
        raise InputError(f"{type(model).__name__} is not registered. Call jaxreserve.register on the class.")
    require_remakeable(model, "a run or a batch")
    return model.settings.model_dump()


def models_for(book: Portfolio) -> list[str]:
    """List the names of the models that can use a book of this layout."""
    return [name for name, model in MODELS.items() if model.takes(book)]
