"""The core of pecmp: topologies, plans and the algorithms between them. No sockets, no root.

It is in layers, which pyproject.toml lists. From the bottom: the data types (start at `topology`
and `plan`), the readers in `formats`, the algorithms (`weights`, `te`), a compiler and a verifier
for each kind of fabric (`ecmp`, `ucmp`), the choice between them (`kinds`), and the entry points.

`__init__.pyi` lists the names that most programs need, and docs/api.md all that are public.
"""

from pecmp.exports import keep_importable, lazy_exports

__getattr__, __dir__ = lazy_exports(__name__)

keep_importable(
    {
        "pecmp.compiler.pipeline": "pecmp.compiler",
        "pecmp.te.demands": "pecmp.formats.demands",
        "pecmp.te.implementation": "pecmp.compiler.implementation",
        "pecmp.te.loads": "pecmp.compiler.implementation",
        "pecmp.te.runner": "pecmp.te.workers",
        "pecmp.te.solver": "pecmp.te.pipeline",
        "pecmp.te.spec": "pecmp.te_spec",
        "pecmp.ucmp.model": "pecmp.rotor",
        "pecmp.verify.proof": "pecmp.verify",
        "pecmp.verify.report": "pecmp.analysis.findings",
    }
)
