# For NVIDIA GPUs; it also runs on a CPU. docs/scaling.md says how to choose the base image.
ARG BASE_IMAGE=pytorch/pytorch:2.13.0-cuda12.6-cudnn9-runtime
FROM ${BASE_IMAGE}

ENV PIP_NO_CACHE_DIR=1 PYTHONUNBUFFERED=1 MPLCONFIGDIR=/tmp/matplotlib
# The environment sees the base image's torch. It borrows that image's pip too, which may come without ensurepip.
RUN python3 -m venv --system-site-packages --without-pip /opt/venv
ENV PATH=/opt/venv/bin:$PATH
# The base image's torchrun would start the system's Python, which does not see this environment.
RUN printf '#!/bin/sh\nexec /opt/venv/bin/python -m torch.distributed.run "$@"\n' > /opt/venv/bin/torchrun \
    && chmod +x /opt/venv/bin/torchrun

# Dependencies first, so that a change to the source leaves this layer cached.
WORKDIR /opt/deepshjb
COPY pyproject.toml constraints.txt ./
RUN python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
print(*p['dependencies'], *p['optional-dependencies']['onnx'], sep='\n')" > requirements.txt \
    && python -m pip install --no-cache-dir -c constraints.txt -r requirements.txt

COPY README.md LICENSE ./
COPY configs configs
COPY deepshjb deepshjb
RUN python -m pip install --no-cache-dir --no-deps .

RUN useradd --create-home --uid 10001 solver && install -d -o solver /workspace /workspace/runs
USER 10001
WORKDIR /workspace
VOLUME /workspace/runs
ENTRYPOINT ["deepshjb"]
CMD ["train"]
