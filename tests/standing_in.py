"""Ways to test as on a machine without an ipopt executable, and leave nothing behind."""

import os
import subprocess
import sys
import textwrap
import warnings

import pytest
from cases import ROOT
from pyomo.common import Executable

from pyestim.compat.plugin.stand_in import standing_in
from pyestim.optimize.nlp import ipopt


@pytest.fixture
def no_executable():
    Executable("ipopt").disable()
    yield
    Executable("ipopt").rehash()


@pytest.fixture
def registered(no_executable):
    """As after `register_ipopt()`, and after the one warning of IDAES's default, MA57."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ipopt._warn_of_hsl()
    with standing_in:
        yield
    ipopt._warn_of_hsl.cache_clear()


def run_script(source):
    """The lines that a fresh Python prints, with no ipopt to be found."""
    hide = "from pyomo.common import Executable; Executable('ipopt').disable()\n"
    done = subprocess.run(
        [sys.executable, "-c", hide + textwrap.dedent(source)],
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()
