"""One name means one thing."""

import ast
from collections import Counter

from tests.source import CHECKOUT


def test_no_two_public_classes_share_a_name():
    modules = (ast.parse(path.read_text()) for path in (CHECKOUT / "daemon").rglob("*.py"))
    classes = (node for module in modules for node in module.body if isinstance(node, ast.ClassDef))
    counts = Counter(each.name for each in classes if not each.name.startswith("_"))
    assert [name for name, count in counts.items() if count > 1] == []
    assert len(counts) > 100
