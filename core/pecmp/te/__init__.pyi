from pecmp.compiler.implementation import CableUse as CableUse
from pecmp.compiler.implementation import Implementation as Implementation
from pecmp.compiler.implementation import implement as implement
from pecmp.formats.demands import read_demands as read_demands
from pecmp.te.pipeline import solve as solve
from pecmp.te.solution import LinkLoad as LinkLoad
from pecmp.te.solution import PathFlow as PathFlow
from pecmp.te.solution import Solution as Solution
from pecmp.te.traffic import generate_demands as generate_demands
from pecmp.te.workers import Runner as Runner
from pecmp.te_spec import Demand as Demand
from pecmp.te_spec import Objective as Objective
from pecmp.te_spec import PathKind as PathKind
from pecmp.te_spec import Settings as Settings
from pecmp.te_spec import Solver as Solver
from pecmp.te_spec import TeSpec as TeSpec
from pecmp.te_spec import TrafficModel as TrafficModel

__all__: list[str]
