"""A system of heat pipes alone, named by the letters of their ends."""

from messages.system import Boundary, System


def heat_system(*pipes):
    return System(
        name="heat",
        currency="",
        regions=tuple(dict.fromkeys("".join(pipes))),
        boundaries=tuple(Boundary(name=pipe, network="heat", upstream=pipe[0], downstream=pipe[1]) for pipe in pipes),
        times=("2026-03-10T00:00",),
        step_hours=1.0,
        electricity_price=(0.1,),
        gas_price=(0.04,),
    )
