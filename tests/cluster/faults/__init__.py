"""Workloads under faults, and a checker for what they saw. See docs/internals/fault-tests.md."""
from .kinds import EVERYDAY_FAULTS, POWER_CUT, Kind
from .site import Shape, Site
from .trial import Trial

__all__ = ["EVERYDAY_FAULTS", "POWER_CUT", "Kind", "Shape", "Site", "Trial"]
