"""The classic artificial bee colony (ABC) and its published variants.

They all share one cycle, and differ only in five hooks, which users may override too.

    cycle            `Colony`: the cycle of employed bees, onlookers and a scout
    bee              `Bee`: what a hook is given
    hive             the food sources, the roulette and greedy selection
    paper            standard ABC, and the hybrid of Shan, Yasuda and Ohkura
    variants         six more colonies from the literature
    combinatorial    the colony for permutations
    subclass_checks  errors and warnings for common mistakes in a user's subclass
"""
