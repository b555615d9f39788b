"""Giving a namespace what we need, with and without the right to."""

import asyncio
import re
import shlex

import pytest
from temporalio.api.operatorservice.v1 import RemoveSearchAttributesRequest
from temporalio.service import RPCError, RPCStatusCode

from activities.common import namespace
from domain.errors import InputError
from domain.search_attributes import TYPES
from operations.doctor.temporal import check_temporal
from tests.commands import own_temporal, smets1, temporal
from tests.support import program
from worker import connect

NAMESPACES = ("fresh", "full", "mistyped", "cloud", "forgetful")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    options = [word for name in NAMESPACES for word in ("--namespace", name)]
    command = [program("temporal"), "server", "start-dev", *options]
    with own_temporal(tmp_path_factory.mktemp("server"), command) as running:
        yield running


@pytest.fixture
def client_of(server, monkeypatch):
    """Also points the test's commands at that namespace."""

    async def client(name):
        monkeypatch.setenv("TEMPORAL_ADDRESS", server.address)
        monkeypatch.setenv("TEMPORAL_NAMESPACE", name)
        return await connect()

    return client


def refuse_the_operator_service(client, monkeypatch):
    """As Temporal Cloud does. A dev server has no rights to take away, so these two calls never reach it."""

    async def refuse(*_, **__):
        raise RPCError("Request unauthorized.", RPCStatusCode.PERMISSION_DENIED, b"")

    monkeypatch.setattr(client.operator_service, "list_search_attributes", refuse)
    monkeypatch.setattr(client.operator_service, "add_search_attributes", refuse)


def add_attribute(name, kind):
    temporal("operator", "search-attribute", "create", "--name", name, "--type", kind)


def follow(advice):
    """Run each temporal command that it quotes."""
    for command in re.findall(r"`temporal (.*?)`", advice):
        temporal(*shlex.split(command), input="y\n")


async def schedules(client):
    return {name for name in namespace.SCHEDULES if await namespace.find_schedule(client, name)}


async def finding(client, check):
    return next(each for each in await check_temporal(client) if each.check == check)


async def test_registering_again_leaves_a_paused_schedule_paused(client_of):
    client = await client_of("fresh")
    assert await namespace.register(client) == []
    assert await namespace.survey_attributes(client) == namespace.Attributes([], [])
    await client.get_schedule_handle("daily-reports").pause()
    assert await namespace.register(client) == []

    paused = await finding(client, "schedules")
    assert (paused.status, paused.detail) == ("warning", "Paused: daily-reports.")
    follow(paused.remedy)
    assert (await finding(client, "schedules")).status == "ok"


async def test_when_the_server_refuses_an_attribute_the_rest_and_the_schedules_are_made(client_of, tmp_path):
    client = await client_of("full")
    for name in ("One", "Two", "Three"):  # Which is as many lists as a namespace may have.
        add_attribute(name, "KeywordList")
    [line] = smets1("register", code=1, cwd=tmp_path).stderr.splitlines()
    assert "create --name FailedStep --type KeywordList --name Supplier --type KeywordList`" in line
    assert (await namespace.survey_attributes(client)).missing == ["FailedStep", "Supplier"]
    assert await schedules(client) == set(namespace.SCHEDULES)


async def test_with_no_right_to_add_attributes_the_schedules_are_made_and_the_owner_is_told_what_to_run(
    client_of, monkeypatch
):
    client = await client_of("cloud")
    refuse_the_operator_service(client, monkeypatch)
    [problem] = await namespace.register(client)
    assert "Request unauthorized" in problem
    assert await schedules(client) == set(namespace.SCHEDULES)
    assert (await finding(client, "search attributes")).detail.endswith(f"{', '.join(TYPES)}.")

    follow(problem)
    async with asyncio.timeout(60):  # A query learns of a new attribute a moment later.
        while await namespace.register(client):
            await asyncio.sleep(0.5)
    assert (await finding(client, "search attributes")).status == "ok"


async def test_an_attribute_of_the_wrong_type_is_named_and_the_remedy_works(client_of):
    client = await client_of("mistyped")
    add_attribute("Stage", "Int")
    [problem] = await namespace.register(client)
    assert "wrong type: Stage." in problem
    assert (await finding(client, "search attributes")).detail == "Of the wrong type: Stage."
    follow(problem)
    assert await namespace.register(client) == []


async def test_a_worker_adds_again_what_the_namespace_has_lost(client_of, monkeypatch):
    monkeypatch.setattr(namespace, "_LOOK_EVERY", 0.2)
    client = await client_of("forgetful")
    async with namespace.kept_registered(client), asyncio.timeout(60):
        await client.get_schedule_handle("daily-reports").delete()
        removal = RemoveSearchAttributesRequest(namespace="forgetful", search_attributes=["Stage"])
        await client.operator_service.remove_search_attributes(removal)
        while not await namespace.find_schedule(client, "daily-reports"):
            await asyncio.sleep(0.2)
    assert (await namespace.survey_attributes(client)).missing == []


async def test_a_namespace_that_is_not_there_is_named(client_of):
    with pytest.raises(InputError, match=r"no namespace misspelt.*namespace create --namespace misspelt"):
        await client_of("misspelt")
