"""Experiments in the test's own process."""

from farstate.experiments.plan import load_experiment
from farstate.experiments.rows import results, theory_of
from farstate.experiments.schedule import Schedule
from farstate.experiments.workers import this_process

SCENARIO = """
steps = 60
model.preset = "motor"
channel.data = { loss = { kind = "markov", fail = 0.2, recover = 0.3 }, per = "step" }
"""
VARIANTS = """
[[variant]]
name = "plain"
[[variant]]
name = "retry"
sensor = { ack = true, retries = 2 }
"""
EXPERIMENT = f"runs = 12\n[scenario]\nseed = 5{SCENARIO}{VARIANTS}"


def compare(path, **options):
    return outcome(path, **options)["results"]


def outcome(path, predict=True, **options):
    plan = load_experiment(path, **options)
    theories = [theory_of(case, plan.runs, simulate=predict) for case in plan.cases]
    schedule = Schedule(plan, live=False)
    carry_out(schedule)
    return results(plan, schedule.tallies, theories, live=False)


def carry_out(schedule):
    with this_process() as workers:
        schedule.carry_out(workers, lambda _: None, lambda: False)
