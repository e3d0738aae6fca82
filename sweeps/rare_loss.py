"""Loss against buffer size down to 1e-15. Bursts nearly double the room that a target needs."""

from _study import Study

import mcq


def main() -> None:
    study = Study(__doc__)
    result = study.run("rare_loss")
    print(mcq.summary(result))
    study.save(mcq.plot.figure(result, "loss", "room"), "rare_loss")


if __name__ == "__main__":
    main()
