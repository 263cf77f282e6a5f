from brant_nipype.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
