"""The units against the oldest systemd that they are for. tests/packages runs them on 247."""

import re

import pytest

from tests.source import CHECKOUT

# Those that we use of src/core/load-fragment-gperf.gperf.m4, in systemd 239.
KNOWN_TO_239 = """
    After AmbientCapabilities CapabilityBoundingSet Description Documentation DynamicUser
    EnvironmentFile ExecReload ExecStart ExecStartPre Group LimitCORE LimitNOFILE LockPersonality
    MemoryDenyWriteExecute NoNewPrivileges PrivateDevices ProtectControlGroups ProtectHome
    ProtectKernelModules ProtectKernelTunables ProtectSystem RemoveIPC Restart RestartSec
    RestrictAddressFamilies RestrictNamespaces RestrictRealtime RuntimeDirectory
    RuntimeDirectoryMode RuntimeDirectoryPreserve StartLimitIntervalSec StateDirectory
    StateDirectoryMode SystemCallArchitectures SystemCallErrorNumber SystemCallFilter
    TimeoutStopSec Type UMask User WantedBy Wants WatchdogSec
"""
# An unknown key is logged and ignored, and these only narrow the sandbox further.
OPTIONAL = "PrivateIPC ProtectClock ProtectHostname ProtectKernelLogs ProtectProc RestrictSUIDSGID"


@pytest.mark.parametrize("unit", ["hadvise", "hadvise-coordinator"])
def test_a_unit_needs_no_key_or_specifier_that_systemd_239_lacks(unit):
    text = (CHECKOUT / f"systemd/{unit}.service").read_text()
    assert set(re.findall(r"^(\w+)=", text, re.MULTILINE)) <= {
        *KNOWN_TO_239.split(),
        *OPTIONAL.split(),
    }
    assert set(re.findall("%(.)", text)) <= {"S", "t"}
