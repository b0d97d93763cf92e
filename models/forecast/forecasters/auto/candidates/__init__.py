"""Simple forecast methods that `auto` combines. `candidate_selection` lists and configures them."""
