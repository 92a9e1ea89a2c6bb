"""Short names for the steps that written histories use most."""

E = ("encode",)
FORCE = ("encode", "force")
PIPE = ("encode", "force pipe")
CHECK = ("check",)
REPAIR = ("repair",)
