"""Names a file's format where pecmp has no reader for it, and says what to do instead."""

import re

from pecmp.errors import InputError

_HEAD = 20_000  # characters; a format shows itself within these

_TEMPLATES = (
    (
        r"\{\{-?\s*+(?:[.$]|/\*|(?:range|if|with|end|define|template|index|add|seq)\b)",
        "a Go template",
        "render it first, with containerlab or gomplate, and give the result",
    ),
    (r"\{%|\{\{ *+\w[^{}:\n]{0,200}\}\}", "a Jinja template", "render it, and give the result"),
)
_AS_GRAPHML = "save it as GraphML"
_WRITE_ONE = "list its hosts, switches and links in a fabric file"
_OTHERS = (
    (
        r"^(?:provider|module|defaults[.\w]*):(?s:.*)^nodes:|^nodes:(?s:.*)^(?:provider|module):",
        "a netlab topology",
        "run `netlab create -p clab`, and give the clab.yml that it writes",
    ),
    (r'"project_id"\s*:', "a GNS3 project", _WRITE_ONE),
    (r"<lab\s", "an EVE-NG lab", _WRITE_ONE),
    (r"^[ -]*+node_definition:", "a Cisco Modeling Labs topology", _WRITE_ONE),
    (r"^(?:from|import) mininet\b", "a Mininet script, which pecmp does not run", _WRITE_ONE),
    (r'^\w++\[\d++\]="?\w', "a Kathará lab", _WRITE_ONE),
    (r"<mx(?:file|GraphModel)\b", "a draw.io drawing", _WRITE_ONE),
    (r"\A(?:flowchart|graph) +(?:TB|TD|BT|LR|RL)[ ;]*\n(?!\s*\{)", "a Mermaid chart", _WRITE_ONE),
    (r"<gexf\b", "GEXF", _AS_GRAPHML),
    (r"(?i:^\*vertices\s)", "a Pajek network", _AS_GRAPHML),
    (r'"elements"\s*:', "Cytoscape JSON", _AS_GRAPHML),
    (r'"adjacency"\s*:', "NetworkX adjacency JSON", "write it with networkx.node_link_data"),
    (r"\ANODES \d+\s+label\b", "a REPETITA topology", _WRITE_ONE),
    (
        r"(?i:\A(?:src|source|from)[,;\t](?:dst|destination|target|to)[,;\t](?:demand|traffic))",
        "a list of demands",
        "give it to --demands, beside a fabric",
    ),
    (
        r"\A(?>#.*+\n)*+(?:[\w.-]++(?:[ \t,;]++[\w.-]++){1,5}[ \t]*+(?:\n|\Z)){2}",
        "an edge list or another table",
        _WRITE_ONE,
    ),
)


def explain(text: str, file: str, error: InputError, found_nodes: bool) -> InputError | None:
    """A better error for a file that failed to read, if it is in one of these formats."""
    first = error.problems[0]
    if first.file != file:
        return None
    is_syntax = first.cause.startswith("not valid")
    for sign, what, remedy in _TEMPLATES:
        # A file that reads well may hold a template too, such as a router's configuration.
        if found := re.search(sign, text):
            line = text.count("\n", 0, found.start()) + 1
            if line == first.line or (is_syntax and line <= (first.line or 0) + 1):
                return InputError.of(f"this is {what}", remedy, file, line)
    for sign, what, remedy in () if found_nodes else _OTHERS:
        if re.search(sign, text[:_HEAD], re.MULTILINE):
            return InputError.of(f"this is {what}", remedy, file, 1)
    return None
