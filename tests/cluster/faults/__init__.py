"""Workloads under faults, and a checker for what they saw. docs/fault-tests.md has a tour."""
from .kinds import EVERYDAY_FAULTS, POWER_CUT, Kind
from .site import Shape, Site
from .trial import Trial

__all__ = ["EVERYDAY_FAULTS", "POWER_CUT", "Kind", "Shape", "Site", "Trial"]
