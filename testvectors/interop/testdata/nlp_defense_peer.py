"""Has nl-protocol classify commands and score incidents. It runs no command."""

import json
import sys
from datetime import UTC, datetime, timedelta

from nl_protocol.core.errors import NLProtocolError
from nl_protocol.defense.deny_rules import DenyRuleEngine
from nl_protocol.detection.threat_scoring import AttackType, Incident, ThreatScorer

NOW = datetime(2026, 2, 8, tzinfo=UTC)
engine = DenyRuleEngine()


def blocked(command):
    try:
        engine.check(command)
    except NLProtocolError:
        return True
    return False


def standing(history):
    scorer = ThreatScorer()
    for event in history:
        at = NOW - timedelta(minutes=event["minutes_ago"])
        scorer.record_incident(Incident(AttackType[event["attack"]], at, "agent"))
    return scorer.compute_score("agent", at_time=NOW).int_score


job = json.load(sys.stdin)
json.dump(
    {
        "blocked": [blocked(c) for c in job.get("commands", [])],
        "scores": [standing(h) for h in job.get("histories", [])],
    },
    sys.stdout,
)
