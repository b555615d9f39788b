"""A workflow such as a user might run beside ours. It has a module to itself, as the sandbox imports that afresh."""

from datetime import timedelta

from temporalio import activity, workflow

from workflows.installation import Installation  # noqa: F401  An old name must work in the sandbox too.


@activity.defn
async def double(number: int) -> int:
    return 2 * number


@workflow.defn
class Doubling:
    def __init__(self):
        self.number = None

    @workflow.run
    async def run(self) -> int:
        await workflow.wait_condition(lambda: self.number is not None)
        return await workflow.execute_activity(double, self.number, start_to_close_timeout=timedelta(seconds=30))

    @workflow.update(name="give-a-number")
    async def give(self, number: int) -> None:
        self.number = number
