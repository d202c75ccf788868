from pecmp_lab.blocking import BlockingLab as BlockingLab
from pecmp_lab.faults import Blackhole as Blackhole
from pecmp_lab.faults import Delay as Delay
from pecmp_lab.faults import Down as Down
from pecmp_lab.faults import Fault as Fault
from pecmp_lab.faults import Flap as Flap
from pecmp_lab.faults import Loss as Loss
from pecmp_lab.faults import Partition as Partition
from pecmp_lab.faults import Rate as Rate
from pecmp_lab.faults import Remark as Remark
from pecmp_lab.lab import Lab as Lab
from pecmp_lab.lab import running_lab as running_lab
from pecmp_lab.processes.node import Node as Node
from pecmp_lab.setup.options import LabOptions as LabOptions

__all__: list[str]
