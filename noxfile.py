"""The project's checks. `nox -l` lists them."""

from __future__ import annotations

import nox

nox.options.sessions = ["lint", "docs", "tests-3.11"]


@nox.session(python=["3.10", "3.11", "3.12", "3.13"])
def tests(session: nox.Session) -> None:
    """Run the tests, which include the examples."""
    session.install(".[test]")
    session.run("python", "-m", "pytest", "-n", "2", *session.posargs)


@nox.session(python="3.10")
def oldest(session: nox.Session) -> None:
    """Run the tests on the oldest versions of the dependencies."""
    requirements = nox.project.load_toml("pyproject.toml")["project"]["dependencies"]
    session.install(".[test]", *(requirement.replace(">=", "==") for requirement in requirements))
    session.run("python", "-m", "pytest", "-n", "2", *session.posargs)


@nox.session
def lint(session: nox.Session) -> None:
    """Check style, types and the direction of imports."""
    session.install(".[dev]")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("mypy")
    session.run("lint-imports")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual with warnings as errors, and run its code."""
    session.install(".[docs,test]")
    session.run("sphinx-build", "-q", "-W", "--keep-going", "docs", "docs/_build")
    session.run("python", "docs/run_code.py")
