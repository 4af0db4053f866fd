"""Lets ``python -m flower_cp`` stand for ``flower-cp``."""

from flower_cp.cli import main

main()
