"""A closed-loop replay: the deployed services operate a simulated plant through a period of a case."""
