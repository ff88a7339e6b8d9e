"""Calendar dates and tenors: how they are written, the years that they stand for, and schedules of them."""
