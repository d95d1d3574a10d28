"""The manual's links, and the modules that it names, exist."""

import re

import pytest

from tests.source import CHECKOUT

PAGES = [*CHECKOUT.glob("*.md"), *CHECKOUT.glob("docs/*.md")]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    def is_good(link):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        return target.exists() and (not anchor or anchor in anchors(target))

    links = re.findall(r"\]\(([^):]+)\)", page.read_text())
    assert [link for link in links if not is_good(link)] == []


@pytest.mark.parametrize("name", ["architecture.md", "papers.md"])
def test_every_module_that_is_named_exists(name):
    source = CHECKOUT / "daemon/hadvise"
    known = [f"{path.with_suffix('')}/" for path in source.rglob("*")]
    named = re.findall(r"`(\w+/[\w/]*)`", (CHECKOUT / "docs" / name).read_text())
    missing = [
        module
        for module in named
        if not any(path.endswith(f"/{module.strip('/')}/") for path in known)
        and not (CHECKOUT / module).exists()
    ]
    assert named
    assert missing == []
