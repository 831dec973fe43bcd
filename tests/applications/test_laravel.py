"""Laravel's queue, on phpredis."""

from programs import php
from servers import wait_until


def test_jobs_delays_retries_and_failures(database, programs, journal):
    for url in [database.worker_url, database.leader_url]:
        programs.start(php("laravel_queue.php", "work"), url)
    programs.run(php("laravel_queue.php", "push"), database.producer_url)
    journal.await_exactly([*range(200), "delayed", "retried", "gave up on hopeless"])
    size = php("laravel_queue.php", "size")
    wait_until("no job is waiting, delayed or reserved", lambda: programs.run(size, database.producer_url) == "0")
