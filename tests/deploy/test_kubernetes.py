"""kustomize builds the manifests, and Kubernetes' own schemas judge them."""

import kubernetes_validate
import pytest
import yaml

from tests import needs
from tests.deploy.shipped import DEPLOY, compose, output_of


def built(name):
    text = output_of(needs.program("kustomize"), "build", DEPLOY / "kubernetes" / name)
    return list(yaml.safe_load_all(text))


def of_kind(resources, kind):
    return {each["metadata"]["name"]: each for each in resources if each["kind"] == kind}


def pods(resources):
    return {name: each["spec"]["template"] for name, each in of_kind(resources, "Deployment").items()}


@pytest.fixture(scope="module", params=["base", "cluster"])
def resources(request):
    return built(request.param)


def test_they_fit_the_schemas(resources):
    for resource in resources:
        kubernetes_validate.validate(resource, "1.32", strict=True)


def test_every_service_leads_to_a_pods_port(resources):
    for name, service in of_kind(resources, "Service").items():
        pod = pods(resources)[name]
        assert service["spec"]["selector"].items() <= pod["metadata"]["labels"].items()
        opened = {port["containerPort"] for port in pod["spec"]["containers"][0]["ports"]}
        assert {port["port"] for port in service["spec"]["ports"]} == opened


def test_every_volume_has_a_source(resources):
    manual = (needs.ROOT / "docs/guides/deployment.md").read_text()
    for pod in pods(resources).values():
        volumes, mounts = pod["spec"]["volumes"], pod["spec"]["containers"][0]["volumeMounts"]
        assert {volume["name"] for volume in volumes} == {mount["name"] for mount in mounts}
        for volume in volumes:
            match volume:
                case {"configMap": {"name": name}}:
                    assert name in of_kind(resources, "ConfigMap")
                case {"persistentVolumeClaim": {"claimName": name}}:
                    assert name in of_kind(resources, "PersistentVolumeClaim")
                case {"secret": {"secretName": name}}:
                    assert f"create secret generic {name} " in manual


def test_the_pods_run_what_compose_runs(deploy):
    def settings(variables):
        return {name: "a file" if name.endswith("_FILE") else value for name, value in variables}

    services = compose(deploy, "compose.cluster.yaml")["services"]
    for name, pod in pods(built("cluster")).items():
        (container,), service = pod["spec"]["containers"], services[name]
        assert container["image"] == service["image"]
        assert (container.get("command"), container.get("args")) == (
            service["entrypoint"],
            service["command"],
        )
        variables = ((each["name"], each["value"]) for each in container.get("env", ()))
        assert settings(variables) == settings(service.get("environment", {}).items())
