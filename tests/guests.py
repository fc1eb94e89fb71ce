"""Other people's simulators, which follow a script or a rule, for worlds beside ours."""

import mosaik
import mosaik_api_v3


class Guest(mosaik_api_v3.Simulator):
    """One entity, which steps at `times` and, unless it is time-based, with every input.

    `rule(time, value)` gives its outputs from the latest value at its input `in`.
    """

    def __init__(self):
        super().__init__({})

    def init(self, sid, time_resolution, kind, rule, times, attrs):
        model = {"public": True, "params": [], "attrs": ["in", *attrs]}
        if kind == "hybrid":
            model |= {"trigger": ["in"], "non-persistent": []}
        self.meta |= {"type": kind, "models": {"Guest": model}}
        self.rule, self.times, self.value = rule, times, None
        return self.meta

    def create(self, num, model):
        return [{"eid": "Guest", "type": model}]

    def step(self, time, inputs, max_advance):
        for value in inputs.get("Guest", {}).get("in", {}).values():
            self.value = value
        self.outputs = self.rule(time, self.value)
        never = 10**9 if self.meta["type"] == "time-based" else None
        return next((later for later in self.times if later > time), never)

    def get_data(self, outputs):
        return {"Guest": self.outputs} if self.outputs else {}


def guest(world, kind, rule, times=(), attrs=("out",)):
    starter = mosaik.starters.PythonStarter(Guest)
    sid = f"Guest-{len(world.entity_graph)}"
    entity = world.start(starter, sid, kind=kind, rule=rule, times=times, attrs=attrs).Guest()
    if kind == "event-based" and times:
        world.set_initial_event(sid, times[0])
    return entity


def scripted(world, kind, values):
    """A source of `values` by time. Only one of events may begin after time 0."""
    return guest(world, kind, lambda time, _: {"out": values[time]}, sorted(values))


def watch(world, entity, attr, times=None):
    """A list that gets (time, value): with every output, or else at `times`."""
    seen = []
    kind = "event-based" if times is None else "time-based"
    watcher = guest(world, kind, lambda time, value: seen.append((time, value)), times or ())
    world.connect(entity, watcher, (attr, "in"))
    return seen
