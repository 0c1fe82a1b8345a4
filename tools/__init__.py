"""Long checks and benchmarks. Run each from the top of the checkout, like: python -m tools.chaos"""
