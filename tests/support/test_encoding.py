"""Results can be printed where the output has no Greek letters."""

import contextlib
import io

import pytest
from cases import oxygen

import pyestim


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_everything_prints(encoding):
    with pytest.warns(pyestim.PyestimWarning) as said:
        fit = pyestim.fit([oxygen(0.3)])
    shown = [fit, fit.goodness_of_fit(), fit.identifiability(), fit.diagnostics, said[0].message]
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with contextlib.redirect_stdout(stream):
        print(*shown, *fit.diagnostics, fit.likelihood_ratio({"k": 1}))
    text = stream.buffer.getvalue().decode(encoding)
    assert "given sigma" in text and "chi" in text and "\\u" not in text
    with contextlib.redirect_stdout(io.StringIO()):
        assert "σ" in str(fit)
