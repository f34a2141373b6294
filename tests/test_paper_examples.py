"""The scripts that redraw the paper's figures. The long ones are only imported."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
QUICK = "import run_all as r; r.main(r.decomposition.figures, r.time_as_a_variable.figures)"


def test_scripts_import_and_the_quick_ones_draw(tmp_path):
    paths = os.pathsep.join([str(ROOT / "examples" / "paper"), str(ROOT)])
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": paths}
    command = [sys.executable, "-c", QUICK, str(tmp_path), "--dpi", "30"]
    subprocess.run(command, env=environment, check=True, timeout=600)
    assert len(list(tmp_path.glob("*.png"))) == 5
