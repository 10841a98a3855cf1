"""How long a step is: the rules and controllers that the steppers consult."""
