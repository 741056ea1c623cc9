"""The results of Yan, Bi and Zhang, "Optimal Model Placement and Online Model Splitting for Device-Edge Co-Inference".

`results` computes them, `claims` sets them beside what the paper states, and `figures` draws them.
"""
