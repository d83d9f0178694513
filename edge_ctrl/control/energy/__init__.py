"""Works out the energy that each inverter loses, and why. It runs after the control step, and is as pure."""
