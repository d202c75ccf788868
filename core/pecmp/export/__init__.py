"""Configuration for devices that do not run pecmp's switch daemon.

Each exporter returns the text of its files by file name, or raises ExportError.
"""

from pecmp.export.common import ExportError
from pecmp.export.linux import Match, export_linux
from pecmp.export.sonic import export_sonic, for_sonic

__all__ = ["ExportError", "Match", "export_linux", "export_sonic", "for_sonic"]
