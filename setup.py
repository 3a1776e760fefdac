import re
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent
VERSION = re.findall(r'__version__ = "(.+)"', (HERE / "pulse/__init__.py").read_text("utf-8"))[0]

setup(
    name="pulse-se",
    version=VERSION,
    description="Train an audio denoiser from noisy recordings, with no clean audio",
    long_description=(HERE / "README.md").read_text("utf-8"),
    long_description_content_type="text/markdown",
    python_requires=">=3.10",
    packages=[*find_packages(include=["pulse", "pulse.*"]), "pulse.template"],
    # So that an installed copy can write recipes.
    package_dir={"pulse": "pulse", "pulse.template": "egs/template"},
    package_data={
        "pulse": ["py.typed", "conf/*.yaml", "scoring/*.jinja"],
        "pulse.template": ["*.sh", "conf/slurm.conf", "utils/*"],
    },
    entry_points={"console_scripts": ["pulse = pulse.bin.main:main"]},
    install_requires=[
        "av>=14",
        "fast_bss_eval>=0.1.4",
        "jinja2>=3.1",
        "kaldiio>=2.18.1",
        "matplotlib>=3.8",
        "numpy>=2",
        "onnx>=1.17",
        "onnxruntime>=1.20",
        "packaging",  # fast_bss_eval imports it without declaring it.
        "psutil>=5.9",
        "pystoi>=0.4.1",
        "pyyaml>=6",
        "scipy>=1.13",
        "soundfile>=0.13",
        "torch>=2.11",
        "torchaudio>=2.11",
        "tqdm>=4.66",
    ],
    extras_require={
        "asr": ["jiwer>=4", "transformers>=4.45"],
        "pesq": ["pesq"],
        "dnsmos": ["speechmos", "librosa", "requests"],
        "dev": [
            "build",
            "configargparse",  # The earlier releases import it, and the tests run them.
            "hypothesis",
            "jiwer",
            "kaldi_native_io",
            "lhotse",
            "mypy",
            "noisereduce",
            "pytest",
            "pytest-xdist",
            "ruff",
            "sed_eval",
            "selenium",
            "setuptools>=70.1",
            "tensorboard",
            "types-psutil",
            "types-PyYAML",
        ],
    },
)
