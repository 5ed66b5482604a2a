import sys

from harq_train.cli import program

if __name__ == "__main__":
    sys.exit(program())
