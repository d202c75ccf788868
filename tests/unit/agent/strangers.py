"""Other tools' tc programs."""

from pathlib import Path

from hatch_build import compile_program
from pecmp_runtime import bpf


def load_stranger(folder):
    compile_program(Path(__file__).with_name("stranger.bpf.c"), folder / "stranger.bpf.o")
    return bpf.load(folder / "stranger.bpf.o").programs
