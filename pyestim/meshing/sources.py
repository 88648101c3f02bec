"""One experiment as it was read, and which of its ContinuousSets are pyestim's to mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyestim.frontend.completing import completed
from pyestim.frontend.contents import is_discretised, sets_of
from pyestim.frontend.labels import TIMES
from pyestim.frontend.mesh import OUTDATED
from pyestim.frontend.reading import LabeledModel
from pyestim.frontend.recording import CustomObjective, Recording, Structure, record
from pyestim.frontend.schedules import DOSES, SCHEDULES
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.continuous import ContinuousModel
from pyestim.meshing.rules.recorder import SharedAudits
from pyestim.support.errors import ModelError, PyestimError

REFINE, CHECK, GIVEN = MODES = ("refine", "check", "given")


@dataclass(eq=False)
class Source:
    """It has `as_given` if it is fitted on the user's mesh, and `owned` otherwise."""

    recording: Recording
    sets: list[Any]  # the ContinuousSets whose mesh bears on the result
    shared: SharedAudits
    as_given: tuple[Recording, Structure] | None = None
    owned: ContinuousModel | None = None

    @property
    def uses_users_mesh(self) -> bool:
        return sum(len(axis.sets) for axis in (self.owned.axes if self.owned else ())) < len(
            self.sets
        )

    @cached_property
    def whole(self) -> ContinuousModel | str:
        """The equations free of all meshes, or the reason why they cannot be had."""
        if self.owned is not None and not self.uses_users_mesh:
            return self.owned
        try:
            return ContinuousModel(self.recording, self.sets, self.shared)
        except Exception as error:  # The fit on the user's mesh stands, whatever the rules raise.
            return in_words(error)


def read_source(
    name: str,
    labeled: LabeledModel,
    objective: CustomObjective | None,
    mode: str | None,
    shared: SharedAudits,
) -> Source:
    recording, structure = record(name, labeled, objective)
    source = Source(recording, continuous_sets(labeled), shared)
    axes = [members for members in source.sets if mode == REFINE or not has_mesh(members)]
    if axes and mode in (CHECK, GIVEN):
        if is_discretised(axes[0]):
            raise ModelError(
                f"a dose or schedule along {axes[0].name} was given to a copy from models(), whose "
                "mesh was made without it. Leave out mesh=, so that pyestim makes a new one."
            )
        raise ModelError(
            f"{axes[0].name} is not discretised, so there is no mesh of yours to fit on. Leave the "
            "mesh to pyestim.fit, without mesh=; or call TransformationFactory('dae.collocation')"
            ".apply_to(model, nfe=20, ncp=3) before labelling."
        )
    if axes:
        # A schedule cannot be written on the user's mesh of one set while another has none.
        events = (*labeled.contents.labels(SCHEDULES), *labeled.contents.labels(DOSES))
        pending = (entry for entry in labeled.contents.labels(TIMES) if entry[1].is_pending)
        needed = {id(members) for members in (*axes, *(e.members for _, e in (*events, *pending)))}
        try:
            owned = [members for members in source.sets if id(members) in needed]
            source.owned = ContinuousModel(recording, owned, shared)
        except NoMeshError as error:
            raise cannot_mesh(error) from None
    elif (copy := completed(labeled)) is labeled:
        source.as_given = (recording, structure)
    else:
        source.as_given = record(name, copy, objective)
    if source.sets and mode != GIVEN:
        source.whole  # noqa: B018  Read it now, before the model can change.
    return source


def has_mesh(members: Any) -> bool:
    """Whether a set has a mesh of its own that the model can be solved on."""
    return is_discretised(members) and OUTDATED not in members.get_discretization_info()


def continuous_sets(labeled: LabeledModel) -> list[Any]:
    """Those with a derivative, an integral, a schedule, or a measurement between their points."""
    contents = labeled.contents
    found = [members for component in contents.dynamic for members in sets_of(component)]
    for suffix in (SCHEDULES, DOSES, TIMES):
        found += [entry.members for _, entry in contents.labels(suffix)]
    return list({id(members): members for members in found}.values())


def in_words(error: Exception) -> str:
    """Why a model could not be put on another mesh, to follow "because"."""
    if isinstance(error, NoMeshError | PyestimError):
        return str(error).rstrip(".")
    return f"reading its equations raised {type(error).__name__}: {error}"


def cannot_mesh(error: NoMeshError) -> ModelError:
    where = f"Experiment '{error.experiment}': " if error.experiment else ""
    return ModelError(
        f"{where}pyestim cannot choose a mesh for this model, because {error}. To fit on a mesh "
        "of your own instead, discretise the model and leave out mesh='refine'."
    )
