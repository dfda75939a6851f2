"""The paper's loop: collect, count the rank, re-tune, send and repair. Start at `recoder`."""
