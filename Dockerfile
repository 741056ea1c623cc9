ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}

# Where torch and torchvision come from. The default has CPU builds, a tenth the size of the CUDA ones.
# If it is empty or fails, they come from pip's own configuration.
ARG TORCH_INDEX_URL=https://download.pytorch.org/whl/cpu
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore PYTHONUNBUFFERED=1
RUN python -m pip install ${TORCH_INDEX_URL:+--retries 1 --index-url "$TORCH_INDEX_URL"} torch torchvision \
    || python -m pip install torch torchvision

# The other dependencies get a layer of their own, which a change to the source leaves cached.
COPY pyproject.toml /src/
RUN python -c "import tomllib; project = tomllib.load(open('/src/pyproject.toml', 'rb'))['project']; \
      print(*project['dependencies'], *project['optional-dependencies']['hf'], sep='\n')" \
      >/tmp/requirements.txt \
    && python -m pip install -r /tmp/requirements.txt

COPY . /src/
RUN python -m pip install --no-deps /src \
    && useradd --uid 1000 --create-home splitwire \
    && install -d -m 1777 /cache /out

USER splitwire
WORKDIR /home/splitwire
ENV SPLITWIRE_CACHE=/cache MPLCONFIGDIR=/tmp/matplotlib
ENTRYPOINT ["splitwire"]
CMD ["--help"]
