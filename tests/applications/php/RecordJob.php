<?php

namespace Application;

use Illuminate\Contracts\Queue\ShouldQueue;
use Illuminate\Queue\InteractsWithQueue;
use RuntimeException;

/** This Laravel job fails a given number of times, and then writes its entry to the journal. */
class RecordJob implements ShouldQueue
{
    use InteractsWithQueue;

    public int $tries = 3;

    public function __construct(private string $entry, private int $failures = 0)
    {
    }

    public function handle(): void
    {
        if ($this->attempts() <= $this->failures) {
            throw new RuntimeException('This attempt fails.');
        }
        $this->record($this->entry);
    }

    public function failed(): void
    {
        $this->record("gave up on $this->entry");
    }

    private function record(string $entry): void
    {
        file_put_contents(getenv('JOURNAL'), "$entry\n", FILE_APPEND);
    }
}
