<?php

namespace Application;

use Illuminate\Contracts\Debug\ExceptionHandler;
use Throwable;

/** Laravel's worker needs a handler of exceptions. This one prints them. */
class ErrorPrinter implements ExceptionHandler
{
    public function report(Throwable $error): void
    {
        fwrite(STDERR, "$error\n");
    }

    public function shouldReport(Throwable $error): bool
    {
        return true;
    }

    public function render($request, Throwable $error): never
    {
        throw $error;
    }

    public function renderForConsole($output, Throwable $error): never
    {
        throw $error;
    }
}
