"""What the commands do: joins cases, the farm, the solver and the store. Private."""
