"""The time of a query. As in Spark, the clock is read once, and its value put in the plan."""

from hadvise.results.sql import jvm, plans
from hadvise.results.sql.contents import LITERAL, PlanContents
from hadvise.results.sql.eligibility import NotReusableError
from hadvise.results.sql.jvm import Java


def _folded(plan: Java) -> Java:
    for name in ("ComputeCurrentTime", "SpecialDatetimeValues"):
        plan = plans.rule(f"optimizer.{name}").apply(plan)
    return plan


class Present:
    def __init__(self, plan: Java) -> None:
        """Raises NotReusableError."""
        self.plan = _folded(plan)
        for each in plans.with_subqueries(self.plan):
            # Only this rule shows that to_date('today') is a cast.
            each = plans.rule("optimizer.ReplaceExpressions").apply(each)
            if not _folded(each).fastEquals(each):
                raise NotReusableError(
                    "a text such as 'today' reads the clock where current_date() could be used"
                )
        self._instants: list[Java] = []
        if not self.plan.fastEquals(plan):
            new = jvm.collected(PlanContents([self.plan]).instances(LITERAL))
            new.removeAll(PlanContents([plan]).instances(LITERAL))
            self._instants = [
                each for each in new if each.dataType().catalogString().startswith("time")
            ]

    def check_lasts(self, key: PlanContents) -> None:
        """A date lasts for a day. What is stored under an instant could never be used."""
        if self._instants and any(map(key.instances(LITERAL).contains, self._instants)):
            raise NotReusableError(
                "current_timestamp() or now() differs in each run, and does more than choose files"
            )
