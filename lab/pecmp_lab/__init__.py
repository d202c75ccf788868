"""A fabric in network namespaces, with faults, workloads and experiments.

Start at `lab.py`. A lab is built by `setup/`, runs `processes/`, is broken by `faults/` and watched
by `observing/`; `registry.py` knows which labs exist. `workloads/` and `experiments/` use a lab.
`__init__.pyi` lists the public names. They load on first use, since pytest always imports this.
"""

from pecmp.exports import keep_importable, lazy_exports

__getattr__, __dir__ = lazy_exports(__name__)

keep_importable(
    {
        "pecmp_lab.capture": "pecmp_lab.observing.capture",
        "pecmp_lab.daemons": "pecmp_lab.processes.daemons",
        "pecmp_lab.injection": "pecmp_lab.faults.injection",
        "pecmp_lab.metrics": "pecmp_lab.observing.metrics",
        "pecmp_lab.node": "pecmp_lab.processes.node",
        "pecmp_lab.options": "pecmp_lab.setup.options",
        "pecmp_lab.process": "pecmp_lab.processes.node",
        "pecmp_lab.recorder": "pecmp_lab.observing.recorder",
        "pecmp_lab.report.document": "pecmp_lab.report",
        "pecmp_lab.report.page": "pecmp_lab.report",
        "pecmp_lab.sightings": "pecmp_lab.bpf.flow_records",
    }
)
