"""The package's names again, for `import pyestim.parmest.parmest as parmest`."""

from pyestim.parmest import *  # noqa: F403
from pyestim.parmest import __all__  # noqa: F401
