"""Runs the demo and draws docs/demo.svg from it. Needs root and an idle machine."""

import asyncio
from pathlib import Path

from pecmp.drawing import Cdf, FabricView, to_svg
from pecmp_lab.experiments import failover
from pecmp_lab.experiments.result import Options

PICTURE = Path(__file__).parent.parent / "docs/demo.svg"

if __name__ == "__main__":
    result = asyncio.run(failover.run(Options()))
    figures = [section for section in result.sections if isinstance(section, FabricView | Cdf)]
    PICTURE.write_text(to_svg(*figures, columns=2))
    print(result.summary)
