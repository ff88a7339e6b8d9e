"""Monte Carlo tools of both methods: rounds of seeded tasks, and statistics that merge across tasks."""
