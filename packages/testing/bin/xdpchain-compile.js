#!/usr/bin/env node
import { main } from '../dist/compile-command.js';

process.exitCode = main(process.argv.slice(2));
