"""Pyomo's own example modules, so that scripts can import their models under this prefix."""

from pyomo.contrib.parmest import examples as _examples

__path__ = list(_examples.__path__)
