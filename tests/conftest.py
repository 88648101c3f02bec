import os
import subprocess
import sys

os.environ.setdefault("MPLBACKEND", "Agg")

# IDAES makes a folder in the home directory on its first import, and two workers can race for it.
if "PYTEST_XDIST_WORKER" not in os.environ:
    subprocess.run([sys.executable, "-c", "import idaes"], check=True)
