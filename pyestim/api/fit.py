"""The result of a fit."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyestim.api.analyses import Analyses
from pyestim.api.posterior import Posterior
from pyestim.results.profile import Profile
from pyestim.results.resamples import Bootstrap
from pyestim.support.files import path_name

if TYPE_CHECKING:
    from pyestim.api.plots import Plots


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Analyses):
    """Estimates, and everything that can be asked about them. `pyestim.fit` makes one.

    The methods that refit take `n_jobs` (processes; -1 for all) and `progress` (None shows a bar
    on long work in a terminal or notebook). `distribution="normal"` asks for the large-sample
    normal and χ² forms even when the noise scale is estimated.
    """

    @property
    def plot(self) -> Plots:
        """The figures of this fit, as in `fit.plot.parity()`."""
        from pyestim.api.plots import Plots  # Importing matplotlib takes longer than a fit.

        return Plots(self)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        profile: Profile | bool = False,
        bootstrap: Bootstrap | int | bool = False,
        posterior: Posterior | bool = False,
        seed: int | None = None,
    ) -> None:
        """Write one self-contained HTML file with a verdict, tables and plots.

        Args:
            path: The file to write.
            title: Its heading.
            profile: A result of `profile()` to include, or True to compute one.
            bootstrap: A result of `bootstrap()` to include, or a number of refits to make.
            posterior: A result of `sample()` to include, or True to draw one.
            seed: For that bootstrap and that posterior.
        """
        from pyestim.api.report import write_report

        path_name(path, "report")  # before any long work
        if profile is True:
            profile = self.profile()
        if isinstance(bootstrap, int | np.integer) and bootstrap:
            bootstrap = self.bootstrap(1000 if bootstrap is True else int(bootstrap), seed=seed)
        if posterior is True:
            posterior = self.sample(seed=seed)
        write_report(self, path, title, profile or None, bootstrap or None, posterior or None)
