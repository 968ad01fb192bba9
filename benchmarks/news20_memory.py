"""The peak memory of a whole ``lightning-sparse fit`` on news20, whose dense matrix alone would take 4 GB.

python benchmarks/news20_memory.py data/libsvm/news20.bz2
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

CONFIG = Path(__file__).parents[1] / "configs" / "convex" / "100_groups.yaml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", help="the multi-class news20 file of LIBSVM Data")
    path = parser.parse_args().path
    with tempfile.TemporaryDirectory() as folder:
        # AdaHSPG+ keeps the most state of all methods. Memory does not grow after the first epochs.
        options = [f"--data.path={path}", "--trainer.max_epochs=5", f"--trainer.default_root_dir={folder}"]
        command = [sys.executable, "-m", "lightning_sparse.cli", "fit", f"--config={CONFIG}", *options]
        subprocess.run([*command, "--model.lr=0.01", "--trainer.enable_progress_bar=false"], check=True)
    unit = 1 if sys.platform == "darwin" else 1024
    print(f"Peak resident memory: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
