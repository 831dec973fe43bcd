"""A Django site that caches its queries with django-cacheops. It takes one action, and keeps its SQLite file."""

import json
import os
import sys

import django
from django.conf import settings
from django.core.management import call_command
from django.db import connection

settings.configure(
    DEBUG=True,
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth", "cacheops"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "site.sqlite3"}},
    CACHEOPS_REDIS=os.environ["REDIS_URL"],
    CACHEOPS={"auth.*": {"ops": "all", "timeout": 3600}},
)
django.setup()

from django.contrib.auth.models import Group, User  # noqa: E402


def create():
    call_command("migrate", verbosity=0)
    editors = Group.objects.create(name="editors")
    User.objects.create(username="ada").groups.add(editors)
    User.objects.create(username="bob")


def read():
    """Prints the answers to three queries, and how many of them reached SQLite."""
    answers = {
        "ada": User.objects.get(username="ada").email,
        "bob": User.objects.get(username="bob").email,
        "editors": sorted(user.username for user in User.objects.filter(groups__name="editors")),
    }
    print(json.dumps({**answers, "queries": len(connection.queries)}))


def change_bobs_email():
    bob = User.objects.get(username="bob")
    bob.email = "bob@example.com"
    bob.save()


def make_bob_an_editor():
    User.objects.get(username="bob").groups.add(Group.objects.get(name="editors"))


def invalidate_users():
    call_command("invalidate", "auth.User")


ACTIONS = [create, read, change_bobs_email, make_bob_an_editor, invalidate_users]
{action.__name__: action for action in ACTIONS}[sys.argv[1]]()
