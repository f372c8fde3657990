"""deepshjb certify"""

from argparse import Namespace

from .stored import stored_solution


def run(arguments: Namespace) -> None:
    solution = stored_solution(arguments)
    print(f"reward {solution.reward or solution.evaluate(10_000)}")
    certificate = solution.certify(arguments.paths, seed=arguments.seed)
    print(certificate)
    if not certificate.is_bound:
        print("Only a problem that declares concave = True, or only stops, gets a certificate.")
