"""Where a release kept the classes of a brief. Programs may still import them from there.

The two submodules are entered in `sys.modules`, as `os.path` is. Nothing in busgym imports this.
"""

import sys

from busgym.advice import brief
from busgym.advice import candidates as question

sys.modules[f"{__name__}.brief"] = brief
sys.modules[f"{__name__}.question"] = question
