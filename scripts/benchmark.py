"""Times streamsor beside its peers and the hardware's floor. Run it on a quiet machine.

    pip install ".[bench]"
    python scripts/benchmark.py svd [A B C D E]     peers, floor and peak memory
    python scripts/benchmark.py narrow              PCA of tall, narrow data
    python scripts/benchmark.py once [--video FILE] a video, and an iterator of row blocks
    python scripts/benchmark.py files [A C]         one matrix in 1, 100 and 1,000 files
    python scripts/benchmark.py sparse [scanpy scipy atlas]  single cells, words, and a 27 GB atlas
    python scripts/benchmark.py gaps [speed sea] [--sea FILE]  fits around missing values
    python scripts/benchmark.py background [scenes clips long hd] [--scenes DIR] [--clips DIR]
                                                    masks beside OpenCV's, a 720p and a 1080p film
    python scripts/benchmark.py rpca [--clips DIR]  peers, the paper's table of clips, memory
    python scripts/benchmark.py scale               ten times the rows, processes, start-up
    python scripts/benchmark.py large               data larger than memory

Every contender runs in a fresh process, and is timed after its imports. Contenders take turns,
and each one's best time counts.
"""

import argparse
import os
import platform
import tempfile
from pathlib import Path

import psutil
from bench import background, files, gaps, inputs, large, narrow, once, rpca, scale, sparse, svd

SUITES = {
    "svd": svd,
    "narrow": narrow,
    "once": once,
    "files": files,
    "sparse": sparse,
    "gaps": gaps,
    "background": background,
    "rpca": rpca,
    "scale": scale,
    "large": large,
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("only", nargs="*", help="inputs or parts of the suite (default: all)")
    parser.add_argument("--folder", type=Path, help="keep the generated inputs here")
    parser.add_argument("--clips", type=Path, help="a folder of clips: see datasets/README.md")
    parser.add_argument("--scenes", type=Path, help="a folder of labelled films: see the same")
    parser.add_argument("--video", type=Path, help="a colour video of a few hundred frames")
    parser.add_argument("--sea", type=Path, help="a cloudy field: see datasets/README.md")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    memory = psutil.virtual_memory().total / 1e9
    print(f"{platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GB\n")
    with tempfile.TemporaryDirectory(prefix="streamsor-bench-") as temporary:
        SUITES[arguments.suite].run(inputs.Inputs(arguments.folder or Path(temporary)), arguments)


if __name__ == "__main__":
    main()
